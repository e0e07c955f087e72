"""Methods for one kind of problem each. The default tries them before its safeguarded loop."""

"""Any F, by a method `with_factor` or one `without_factor`. `default` chooses between them."""

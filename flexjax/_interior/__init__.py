"""The interior-point method, which the default tries first and `InteriorPoint` names."""

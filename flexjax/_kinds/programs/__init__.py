"""Problems with constraints, whose proxes only bound each entry."""

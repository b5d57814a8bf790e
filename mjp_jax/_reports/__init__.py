"""Tables and figures that several applications write."""

"""Mathematics on plain arrays, which knows no model and no evidence."""

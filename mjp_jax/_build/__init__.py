"""Translation of models and evidence into the arrays that the core runs on."""

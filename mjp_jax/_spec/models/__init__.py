"""The kinds of model. Each is a pytree, and checks whatever is not traced when it is made."""

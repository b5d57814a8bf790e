"""Users' functions as traced programs, which mean what a textbook means and are recognised by what they compute."""

"""What is read off a study's draws."""

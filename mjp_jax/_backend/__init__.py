"""What depends on the machine: lanes, random numbers, loops, devices, and compiling with its cache."""

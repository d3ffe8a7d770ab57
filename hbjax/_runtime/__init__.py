"""How a batch is run: blocks, threads, devices and compiled programs."""

"""What cannot be traced: padding, compiled programs and their cache, threads, devices, memory."""

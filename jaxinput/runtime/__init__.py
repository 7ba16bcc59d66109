"""Where and how work runs: compiling, the cache, cores, devices, files and plain text."""

"""The parts that input models are made of. They nest."""

"""The parts that posteriors are made of. They nest as the models that they draw do."""

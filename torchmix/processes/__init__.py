"""Splitting one run among several processes under torchrun: start-up, sums and transposes."""

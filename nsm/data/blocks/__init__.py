"""Blocks of covariates: each turns one kind of the user's data into columns of numbers."""

"""What every other package uses, and what knows nothing of bandits.

arrays        array types, and one source for NumPy and JAX
checks        checks on input, and the wording of their errors
labels        matching a Series or DataFrame to the arms
progress      showing how far a job has come; `display` is an object's form in a notebook
threads       using all the cores, and sharing NumPyro between threads
unstable      the parts of JAX and NumPyro that may change
files         writing a file atomically
fingerprints  freezing a user's function, and recognising it later; `source_digests` reads its code
snapshots     copying such a function as it was
"""

"""Any MCMC kernel or automatic guide of NumPyro's as a method.

shared  the class that the user gave, and the program that it is handed
kernel  full fits and refits by a kernel
guide   the same by a guide
"""

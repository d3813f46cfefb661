"""Posteriors over the parameters: exact, by quadrature, by NUTS and approximate."""

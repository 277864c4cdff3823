"""Measures of many samples: the functions that tape them, and what the solver makes of them."""

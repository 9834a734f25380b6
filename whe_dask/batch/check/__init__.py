"""--check: statistics of each case, and the findings that follow from them."""

"""Users' functions as jaxprs: capturing, comparing, analysing and rewriting them."""

"""SUPPOSe as published: peeling, the genetic algorithm and the choice of N."""

"""The optimum of a mesh, by column generation: peaks, modems, floors and routes of any length.

A linear programme divides the spectrum and the power among the routes known so far. Its prices give
each link a cost for a bit. Each stream's cheapest route then joins the programme, and the costs of
those routes bound the optimum. docs/algorithm.md has the formulas.
"""

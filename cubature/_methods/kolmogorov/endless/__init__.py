"""What has no maturity: exits and stationary laws.

In one dimension Feller's integrals give them. In two, each takes a linear solve on a mesh.
"""

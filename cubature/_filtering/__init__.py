"""The law of a state that is seen through noise: carry it to the next datum, and weigh it by that.

`series` reads the data and `observation` says how they arise. The law is carried `on_cloud`, by
recombination, or `on_mesh`, by Kolmogorov's equation. Each refines itself. One pass of a cloud
over the data is in `cloud_pass`.
"""

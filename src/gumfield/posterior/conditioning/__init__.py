"""Maps that honour known sites.

``conditioned`` is the entry. ``observations`` checks the data, ``regions`` says what a label tells
of the latent fields, and ``gaps`` cuts the work into pieces. For each piece, ``kriging`` factorises
the data's covariance and ``truncated_hmc`` draws the fields at the data. From those draws,
``matheron`` makes maps and ``probabilities`` makes class probabilities.
"""

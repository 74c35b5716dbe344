"""Maps that honour known sites.

``conditioned`` is the entry. ``observations`` checks the data, and ``regions`` says what a label
tells of the latent fields. ``gaps`` cuts the gaps of a map into pieces, ``parts`` does that for
many points, and ``workers`` runs them side by side. For each piece, ``kriging`` factorises the
data's covariance and ``truncated_hmc`` draws the fields at the data. From those draws,
``matheron`` makes maps and ``probabilities`` makes class probabilities.
"""

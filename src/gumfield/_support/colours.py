"""The colours of classes, in files and figures alike."""

#: Paul Tol's muted colours, which are colour-blind-safe.
CLASS_COLOURS = [
    "#332288",
    "#DDCC77",
    "#CC6677",
    "#88CCEE",
    "#117733",
    "#882255",
    "#44AA99",
    "#999933",
    "#AA4499",
]

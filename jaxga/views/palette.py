# The first six are Okabe and Ito's, which stay apart under colour blindness. All can carry white text.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#333333", "#8c6d31", "#6a3d9a", "#a50f3c", "#7f9c00", "#8a949c"),
)

"""Robin and Neumann problems, by the Feynman–Kac formula and by the layer method."""

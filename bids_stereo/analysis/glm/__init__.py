"""The general linear model: designs, fits of single runs, and contrasts over any runs."""

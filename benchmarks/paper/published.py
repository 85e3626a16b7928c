"""The figures that Li, Fan, Li, Zhou and Liu publish, to print beside ours. Nothing is computed from them."""

# By design and method: MSE, bias², variance and Spearman's ρ.
EXPERIMENT_1 = {
    "I": {
        "single_site": "0.175 / 0.087 / 0.088 / 0.98",
        "weighted": "0.092 / 0.019 / 0.074 / 0.98",
        "impute_mean": "0.118 / 0.111 / 0.008 / 0.99",
        "impute_mice": "0.120 / 0.112 / 0.008 / 0.99",
        "per_site": "0.119 / 0.111 / 0.009 / 0.99",
        "complete_case": "2.492 / 2.491 / 0.001 / −0.75",
        "oracle": "0.032 / 0.027 / 0.004 / 1.00",
        "paper": "0.052 / 0.003 / 0.049 / 0.98",
    },
    "II": {
        "single_site": "0.550 / 0.367 / 0.183 / 0.97",
        "weighted": "0.109 / 0.015 / 0.093 / 0.97",
        "impute_mean": "0.129 / 0.118 / 0.011 / 0.98",
        "impute_mice": "0.130 / 0.119 / 0.011 / 0.98",
        "per_site": "0.130 / 0.118 / 0.013 / 0.98",
        "complete_case": "3.336 / 3.334 / 0.002 / −0.75",
        "oracle": "0.065 / 0.059 / 0.006 / 0.99",
        "paper": "0.065 / 0.005 / 0.060 / 0.98",
    },
    "III": {
        "single_site": "0.061 / 0.036 / 0.025 / 0.95",
        "weighted": "0.025 / 0.015 / 0.011 / 0.95",
        "impute_mean": "0.062 / 0.060 / 0.002 / 0.86",
        "impute_mice": "0.062 / 0.060 / 0.002 / 0.86",
        "per_site": "0.062 / 0.060 / 0.002 / 0.86",
        "complete_case": "0.374 / 0.374 / 0.000 / none",
        "oracle": "0.002 / 0.001 / 0.001 / 0.96",
        "paper": "0.020 / 0.009 / 0.010 / 0.94",
    },
}

# By Δ: the percentage of replications that reject the fourth site, and the MSE without and with the screen.
EXPERIMENT_3 = {
    0: "5 / 0.061 / 0.061",
    0.25: "82 / 0.064 / 0.066",
    0.5: "100 / 0.075 / 0.066",
    1: "100 / 0.124 / 0.066",
    1.5: "100 / 0.187 / 0.066",
    2: "100 / 0.232 / 0.066",
    3: "100 / 0.249 / 0.066",
}

# By the number of features: the seconds of single_site, impute_mean and paper.
EXPERIMENT_4 = {
    4: (0.47, 6.79, 2.52),
    6: (0.67, 9.39, 2.79),
    8: (0.77, 11.65, 3.04),
    10: (0.99, 14.43, 3.41),
    12: (1.10, 16.48, 3.62),
}

# By method: the MSE with the linear, forest, boosted and neural model. Beijing's is in thousandths.
BEIJING = {
    "single_site": (42.7, 42.1, 39.4, 39.0),
    "weighted": (20.9, 22.4, 22.0, 25.0),
    "impute_mean": (12.1, 11.8, 12.7, 23.3),
    "per_site": (11.8, 11.6, 12.5, 22.8),
    "complete_case": (62.7, 79.7, 77.1, 136.1),
    "paper": (5.8, 7.3, 7.4, 8.8),
}
NACC = {
    "single_site": (6.83, 8.54, 7.35, 7.07),
    "impute_mean": (6.23, 16.25, 10.67, 21.53),
    "per_site": (6.22, 16.26, 10.67, 21.59),
    "paper": (1.03, 3.25, 2.79, 1.79),
}

"""The papers that reports cite."""

MACKENZIE_2002 = (
    "MacKenzie, D. I., Nichols, J. D., Lachman, G. B., Droege, S., Royle, J. A. and Langtimm, C. A. (2002). Estimating "
    "site occupancy rates when detection probabilities are less than one. Ecology 83, 2248-2255. "
    "doi:10.1890/0012-9658(2002)083[2248:ESORWD]2.0.CO;2"
)
MACKENZIE_2003 = (
    "MacKenzie, D. I., Nichols, J. D., Hines, J. E., Knutson, M. G. and Franklin, A. B. (2003). Estimating site "
    "occupancy, colonization, and local extinction when a species is detected imperfectly. Ecology 84, 2200-2207. "
    "doi:10.1890/02-3090"
)
ROYLE_NICHOLS_2003 = (
    "Royle, J. A. and Nichols, J. D. (2003). Estimating abundance from repeated presence-absence data or point counts. "
    "Ecology 84, 777-790. doi:10.1890/0012-9658(2003)084[0777:EAFRPA]2.0.CO;2"
)
ROYLE_LINK_2006 = (
    "Royle, J. A. and Link, W. A. (2006). Generalized site occupancy models allowing for false positive and false "
    "negative errors. Ecology 87, 835-841. doi:10.1890/0012-9658(2006)87[835:GSOMAF]2.0.CO;2"
)
MILLER_2011 = (
    "Miller, D. A., Nichols, J. D., McClintock, B. T., Grant, E. H. C., Bailey, L. L. and Weir, L. A. (2011). "
    "Improving occupancy estimation when two types of observational error occur: non-detection and species "
    "misidentification. Ecology 92, 1422-1428. doi:10.1890/10-1396.1"
)
MILLER_2019 = (
    "Miller, D. A. W., Pacifici, K., Sanderlin, J. S. and Reich, B. J. (2019). The recent past and promising future "
    "for data integration methods to estimate species' distributions. Methods in Ecology and Evolution 10, 22-37. "
    "doi:10.1111/2041-210X.13110"
)
DIANA_2023 = (
    "Diana, A., Dennis, E. B., Matechou, E. and Morgan, B. J. T. (2023). Fast Bayesian inference for large occupancy "
    "datasets. Biometrics 79, 2503-2515. doi:10.1111/biom.13816"
)
DORAZIO_ROYLE_2005 = (
    "Dorazio, R. M. and Royle, J. A. (2005). Estimating size and composition of biological communities by modeling the "
    "occurrence of species. Journal of the American Statistical Association 100, 389-398. "
    "doi:10.1198/016214505000000015"
)
DOSER_2023 = (
    "Doser, J. W., Finley, A. O. and Banerjee, S. (2023). Joint species distribution models with imperfect detection "
    "for high-dimensional spatial data. Ecology 104, e4137. doi:10.1002/ecy.4137"
)
# The year is that of the volume. The article went online in April 2024.
HEPLER_ERHARDT = (
    "Hepler, S. and Erhardt, R. (2023). multiocc: an R package for spatio-temporal occupancy models for multiple "
    "species. The R Journal 15(4), 37-52. doi:10.32614/RJ-2023-082"
)
FUKAYA = (
    "Fukaya, K., Royle, J. A., Okuda, T., Nakaoka, M. and Noda, T. (2017). A multistate dynamic site occupancy model "
    "for spatially aggregated sessile communities. Methods in Ecology and Evolution 8, 757-767. "
    "doi:10.1111/2041-210X.12690"
)
VEHTARI_2021 = (
    "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). Rank-normalization, folding, and "
    "localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667-718. "
    "doi:10.1214/20-BA1221"
)

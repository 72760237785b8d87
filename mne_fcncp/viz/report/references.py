"""The sources that a methods section cites."""

# By the words that cite it in the text, each source in full.
_REFERENCES = {
    "Bonawitz et al., 2017": "Bonawitz K, Ivanov V, Kreuter B, et al. (2017). "
    "Practical secure aggregation for privacy-preserving machine learning. ACM "
    "Conference on Computer and Communications Security, 1175-1191. "
    "doi:10.1145/3133956.3133982",
    "Cai et al., 2024": "Cai Y, Liu H, Wang X, Li H, Wang Z, Yang C, Cong F (2024). "
    "FCNCP: A coupled nonnegative CANDECOMP/PARAFAC decomposition based on federated "
    "learning. arXiv:2404.11890",
    "Chen and Qin, 2010": "Chen SX, Qin Y-L (2010). A two-sample test for "
    "high-dimensional data with applications to gene-set testing. Annals of Statistics "
    "38:808-835. doi:10.1214/09-AOS716",
    "Cichocki and Phan, 2009": "Cichocki A, Phan A-H (2009). Fast local algorithms for "
    "large scale nonnegative matrix and tensor factorizations. IEICE Transactions on "
    "Fundamentals E92-A:708-721. doi:10.1587/transfun.E92.A.708",
    "Gramfort et al., 2013": "Gramfort A, Luessi M, Larson E, et al. (2013). MEG and "
    "EEG data analysis with MNE-Python. Frontiers in Neuroscience 7:267. "
    "doi:10.3389/fnins.2013.00267",
    "Higgins and Thompson, 2002": "Higgins JPT, Thompson SG (2002). Quantifying "
    "heterogeneity in a meta-analysis. Statistics in Medicine 21:1539-1558. "
    "doi:10.1002/sim.1186",
    "Holm, 1979": "Holm S (1979). A simple sequentially rejective multiple test "
    "procedure. Scandinavian Journal of Statistics 6:65-70.",
    "Knapp and Hartung, 2003": "Knapp G, Hartung J (2003). Improved tests for a random "
    "effects meta-regression with a single covariate. Statistics in Medicine "
    "22:2693-2710. doi:10.1002/sim.1482",
    "MacKinnon and White, 1985": "MacKinnon JG, White H (1985). Some "
    "heteroskedasticity-consistent covariance matrix estimators with improved finite "
    "sample properties. Journal of Econometrics 29:305-325. "
    "doi:10.1016/0304-4076(85)90158-7",
    "Makeig, 1993": "Makeig S (1993). Auditory event-related dynamics of the EEG "
    "spectrum and effects of exposure to tones. Electroencephalography and Clinical "
    "Neurophysiology 86:283-293.",
    "Paule and Mandel, 1982": "Paule RC, Mandel J (1982). Consensus values and "
    "weighting factors. Journal of Research of the National Bureau of Standards "
    "87:377-385. doi:10.6028/jres.087.022",
    "Vinck et al., 2010": "Vinck M, van Wingerden M, Womelsdorf T, Fries P, Pennartz "
    "CMA (2010). The pairwise phase consistency: a bias-free measure of rhythmic "
    "neuronal synchronization. NeuroImage 51:112-122. "
    "doi:10.1016/j.neuroimage.2010.01.073",
}


def references(text: str) -> list[str]:
    """Return the sources that a methods text cites."""
    return [source for cited, source in _REFERENCES.items() if cited in text]

"""The works that a methods paragraph may cite, by their citations without punctuation."""

REFERENCES = {
    "Ambrosin 2013": "Ambrosin, A. (2013). Approccio basato sul filtro di Kalman per la stima "
    "della risposta emodinamica da dati di spettroscopia funzionale nel vicino infrarosso (fNIRS). "
    "Master's thesis, Università degli Studi di Padova.",
    "Bell and McCaffrey 2002": "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in "
    "standard errors for linear regression with multi-stage samples. Survey Methodology 28, "
    "169-181.",
    "Benjamini and Hochberg 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society B 57, 289-300.",
    "Delpy et al. 1988": "Delpy, D. T. et al. (1988). Estimation of optical pathlength through "
    "tissue from direct time of flight measurement. Physics in Medicine and Biology 33, 1433-1442.",
    "Friston et al. 1998": "Friston, K. J. et al. (1998). Event-related fMRI: characterizing "
    "differential responses. NeuroImage 7, 30-40.",
    "Glover 1999": "Glover, G. H. (1999). Deconvolution of impulse response in event-related BOLD "
    "fMRI. NeuroImage 9, 416-429.",
    "Gramfort et al. 2013": "Gramfort, A. et al. (2013). MEG and EEG data analysis with "
    "MNE-Python. Frontiers in Neuroscience 7, 267.",
    "Maris and Oostenveld 2007": "Maris, E. and Oostenveld, R. (2007). Nonparametric statistical "
    "testing of EEG- and MEG-data. Journal of Neuroscience Methods 164, 177-190.",
    "Pollonini et al. 2016": "Pollonini, L., Bortfeld, H. and Oghalai, J. S. (2016). PHOEBE: a "
    "method for real time mapping of optodes-scalp coupling in functional near-infrared "
    "spectroscopy. Biomedical Optics Express 7, 5104-5119.",
    "Scholkmann et al. 2010": "Scholkmann, F., Spichtig, S., Muehlemann, T. and Wolf, M. (2010). "
    "How to detect and reduce movement artifacts in near-infrared imaging using moving standard "
    "deviation and spline interpolation. Physiological Measurement 31, 649-662.",
    "Westfall and Young 1993": "Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple "
    "Testing. Wiley.",
}

"""The published works that the methods of a paper may cite."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reference:
    """A published work, which is cited in a sentence by `citation` and listed at the end by `entry`."""

    authors: tuple[str, ...]  # each is a surname and then initials, such as "Robins JM"
    year: str  # with a letter if another work has the same authors and year
    title: str
    source: str  # the journal with its volume, issue and pages, or the preprint's number
    doi: str | None
    url: str | None = None  # a stable address, for a work that has no DOI

    @property
    def citation(self) -> str:
        """Return the work's name in a sentence, such as "Bang and Robins (2005)"."""
        surnames = [author.rsplit(" ", 1)[0] for author in self.authors]
        if len(surnames) > 2:
            return f"{surnames[0]} et al. ({self.year})"
        return f"{' and '.join(surnames)} ({self.year})"

    @property
    def entry(self) -> str:
        """Return the work's entry in a list of references."""
        identifier = f"doi:{self.doi}" if self.doi else self.url
        return f"{', '.join(self.authors)} ({self.year}). {self.title}. {self.source}. {identifier}"


BANG_ROBINS_2005 = Reference(
    authors=("Bang H", "Robins JM"),
    year="2005",
    title="Doubly robust estimation in missing data and causal inference models",
    source="Biometrics 61(4), 962–973",
    doi="10.1111/j.1541-0420.2005.00377.x",
)
BARNARD_RUBIN_1999 = Reference(
    authors=("Barnard J", "Rubin DB"),
    year="1999",
    title="Small-sample degrees of freedom with multiple imputation",
    source="Biometrika 86(4), 948–955",
    doi="10.1093/biomet/86.4.948",
)
BORUVKA_2018 = Reference(
    authors=("Boruvka A", "Almirall D", "Witkiewitz K", "Murphy SA"),
    year="2018",
    title="Assessing time-varying causal effect moderation in mobile health",
    source="Journal of the American Statistical Association 113(523), 1112–1121",
    doi="10.1080/01621459.2017.1305274",
)
FIELLER_1954 = Reference(
    authors=("Fieller EC",),
    year="1954",
    title="Some problems in interval estimation",
    source="Journal of the Royal Statistical Society, Series B 16(2), 175–185",
    doi="10.1111/j.2517-6161.1954.tb00159.x",
)
HOLM_1979 = Reference(
    authors=("Holm S",),
    year="1979",
    title="A simple sequentially rejective multiple test procedure",
    source="Scandinavian Journal of Statistics 6(2), 65–70",
    doi=None,
    url="https://www.jstor.org/stable/4615733",
)
LAN_DEMETS_1983 = Reference(
    authors=("Lan KKG", "DeMets DL"),
    year="1983",
    title="Discrete sequential boundaries for clinical trials",
    source="Biometrika 70(3), 659–663",
    doi="10.1093/biomet/70.3.659",
)
LI_2026 = Reference(
    authors=("Li M", "Nahum-Shani I", "Dempsey W"),
    year="2026",
    title="Evaluating time-varying treatment effects in hybrid SMART-MRT designs",
    source="arXiv:2602.21383",
    doi="10.48550/arXiv.2602.21383",
)
LUERS_2019 = Reference(
    authors=("Luers B", "Klasnja P", "Murphy S"),
    year="2019",
    title="Standardized effect sizes for preventive mobile health interventions in micro-randomized trials",
    source="Prevention Science 20(1), 100–109",
    doi="10.1007/s11121-017-0862-5",
)
MANCL_DEROUEN_2001 = Reference(
    authors=("Mancl LA", "DeRouen TA"),
    year="2001",
    title="A covariance estimator for GEE with improved small-sample properties",
    source="Biometrics 57(1), 126–134",
    doi="10.1111/j.0006-341X.2001.00126.x",
)
PAULE_MANDEL_1982 = Reference(
    authors=("Paule RC", "Mandel J"),
    year="1982",
    title="Consensus values and weighting factors",
    source="Journal of Research of the National Bureau of Standards 87(5), 377–385",
    doi="10.6028/jres.087.022",
)
PUSTEJOVSKY_TIPTON_2018 = Reference(
    authors=("Pustejovsky JE", "Tipton E"),
    year="2018",
    title="Small-sample methods for cluster-robust variance estimation and hypothesis testing in fixed effects models",
    source="Journal of Business & Economic Statistics 36(4), 672–683",
    doi="10.1080/07350015.2016.1247004",
)
QIAN_2021 = Reference(
    authors=("Qian T", "Yoo H", "Klasnja P", "Almirall D", "Murphy SA"),
    year="2021",
    title="Estimating time-varying causal excursion effects in mobile health with binary outcomes",
    source="Biometrika 108(3), 507–527",
    doi="10.1093/biomet/asaa070",
)
QIAN_2025 = Reference(
    authors=("Qian T",),
    year="2025",
    title="Distal causal excursion effects: modeling long-term effects of time-varying treatments in micro-randomized "
    "trials",
    source="Biometrics 81(4), ujaf134",
    doi="10.1093/biomtc/ujaf134",
)
QIAN_2025_MEDIATION = Reference(
    authors=("Qian T",),
    year="2025b",
    title="Dynamic causal mediation analysis for intensive longitudinal data",
    source="arXiv:2506.20027",
    doi="10.48550/arXiv.2506.20027",
)
VIECHTBAUER_2007 = Reference(
    authors=("Viechtbauer W",),
    year="2007",
    title="Confidence intervals for the amount of heterogeneity in meta-analysis",
    source="Statistics in Medicine 26(1), 37–52",
    doi="10.1002/sim.2514",
)
WAGER_2024 = Reference(
    authors=("Wager S",),
    year="2024",
    title="Sequential validation of treatment heterogeneity",
    source="arXiv:2405.05534",
    doi="10.48550/arXiv.2405.05534",
)
WAUDBY_SMITH_2024 = Reference(
    authors=("Waudby-Smith I", "Arbour D", "Sinha R", "Kennedy EH", "Ramdas A"),
    year="2024",
    title="Time-uniform central limit theory and asymptotic confidence sequences",
    source="The Annals of Statistics 52(6), 2613–2640",
    doi="10.1214/24-AOS2408",
)

"""Does a boost help MMI? Run it as: python boost_study.py --corpus an4 --out DIR data.folds=3"""

import jaxmmi
from jaxmmi import criteria, studies

runs = {f"b={b}": {"criterion": criteria.mmi(boost=b)} for b in (0, 0.1, 0.3)}
study = jaxmmi.Study(
    "Does the boost help?",
    runs,
    settings={"ml.gaussians": 1, "train.iterations": 4},
    charts=[studies.by_setting("Boost", {"MMI": {0: "b=0", 0.1: "b=0.1", 0.3: "b=0.3"}})],
    claims=[
        studies.Claim(
            "A boost removes errors", "5%", studies.fewer("b=0.3", "b=0"), studies.Effect(5)
        )
    ],
)

if __name__ == "__main__":
    raise SystemExit(study.main())

import numpy as np


def test_the_published_cost_is_rebuilt_from_facilities_and_factors(study, data_dir):
    rebuilt = "results/cambridge/costs/rebuilt.csv"
    study.run(rebuilt, env={"TICODM_DATA": str(data_dir)})
    ours = np.loadtxt(study.path / rebuilt, delimiter=",", skiprows=1, usecols=range(1, 14))
    published = np.loadtxt(data_dir / "cambridge" / "published_cost.txt")
    np.testing.assert_allclose(ours, published, rtol=1e-6)

"""Daily maps of the highest temperature. Give it a table with station, date, lat, lon and tmax."""

import sys

import torch

import torchpf as pf

grid = pf.Grid({"lat": range(32, 47), "lon": range(-100, -79)}, "tmax")
stations = pf.read_stations(sys.argv[1], grid, dt="1 day", start="1989-12-31")
north, east = torch.meshgrid(torch.arange(-7, 8), torch.arange(-10, 11), indexing="ij")
turn = torch.arange(-1, 1462).double()[:, None, None] * (2 * torch.pi / 365.25)
# In °F. This and the other constants were fitted to the year 1990.
climate = 66.5 - 1.86 * north - (19.9 + 0.68 * north - 0.3 * east) * turn.cos() - 6.8 * turn.sin()


def next_day(state, day):  # an anomaly fades, and drifts five degrees to the east
    anomaly = (grid.unpack(state)["tmax"] - climate[day.long()])[..., (east[0] + 5).clamp_min(0)]
    return grid.pack(climate[day.long() + 1] + 0.7 * anomaly)


prior = pf.Gaussian(grid.pack(climate[0]), pf.SpatialCovariance(grid, 8.8, 560))
dynamics = pf.Stepper(next_day, grid.size, pf.SpatialCovariance(grid, 7.4, 450), with_time=True)
observation = pf.GaussianObservation(1.8**2, stations.sensors)
model = pf.StateSpaceModel(prior, dynamics, observation, grid=grid)
record, withheld = stations.observations, stations.observations.names[3::4]
checked = pf.verify(model, record, pf.KalmanFilter(), leads=[0, 1], withhold=withheld, seed=0)
checked.result.save("tmax.nc")
checked.result.plot().savefig("tmax.png")
print(checked.to_dataframe().groupby("lead")[["rmse", "coverage"]].mean())

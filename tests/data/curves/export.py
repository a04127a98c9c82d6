"""Write this folder's files, which have a cost curve. Run it there, with PyPSA 1.3 or later."""

import pypsa

n = pypsa.Network()
n.add("Bus", "bus")
n.add("Load", "load", bus="bus", p_set=60)
offer = {0.0: 20.0, 0.5: 20.0, 1.0: 70.0}
n.add("Generator", "unit", bus="bus", committable=True, p_nom=100, marginal_cost=offer)
n.export_to_netcdf("curve.nc")
n.export_to_hdf5("curve.h5", complevel=9)
n.export_to_excel("curve.xlsx")
n.export_to_csv_folder("curve")

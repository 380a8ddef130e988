function mpc = valley
% An invented 110 kV ring of five substations, for docs/tutorial.md.

mpc.version = '2';
mpc.baseMVA = 100;

mpc.bus = [
% bus  type  Pd  Qd  Gs  Bs  area    Vm  Va  baseKV  zone  Vmax  Vmin
    1     3   0   0   0   0     1  1.04   0     110     1   1.1   0.9;
    2     1  38  11   0   0     1     1   0     110     1   1.1   0.9;
    3     1  52  17   0   0     1     1   0     110     1   1.1   0.9;
    4     1  24   8   0   0     1     1   0     110     1   1.1   0.9;
    5     1  17   5   0   0     1     1   0     110     1   1.1   0.9;
];

mpc.gen = [
% bus   Pg  Qg  Qmax  Qmin    Vg  mBase  status  Pmax  Pmin
    1  131   0   150  -150  1.04    100       1   300     0;
];

mpc.branch = [
% from  to      r      x       b  rateA  rateB  rateC  ratio  angle  status  angmin  angmax
     1   2  0.018  0.058  0.0062    100      0      0      0      0       1    -360     360;
     2   3  0.012  0.039  0.0041    100      0      0      0      0       1    -360     360;
     3   4  0.015  0.048  0.0052    100      0      0      0      0       1    -360     360;
     4   5  0.021  0.068  0.0072    100      0      0      0      0       1    -360     360;
     1   5  0.014  0.045  0.0048    100      0      0      0      0       1    -360     360;
     1   3  0.026  0.084  0.0090    100      0      0      0      0       1    -360     360;
];

mpc.bus_name = {'North'; 'Mill'; 'Harbour'; 'Quarry'; 'Heath'};

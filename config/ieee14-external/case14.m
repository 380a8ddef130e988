function mpc = case14
% The IEEE 14-bus test system: part of the American Electric Power network in the early 1960s.
% Data: the University of Washington's Power Systems Test Case Archive
% (https://labs.ece.uw.edu/pstca/), as converted by the MATPOWER project.
%
% The archive gives no base voltages. These follow the same substations in its 30-bus system:
% 132 kV and 33 kV, an 11 kV tertiary (bus 8), and 1 kV at that transformer's star point (bus 7).
%
% Two changes for this example. Vmax is 1.10 pu, since the set points at buses 6 and 8 are above the
% usual 1.06. The archive has no ratings, and those in rateA are made up.

mpc.version = '2';
mpc.baseMVA = 100;

mpc.bus = [
% bus  type    Pd    Qd  Gs  Bs  area     Vm      Va  baseKV  zone  Vmax  Vmin
    1     3     0     0   0   0     1   1.06       0     132     1  1.10  0.94;
    2     2  21.7  12.7   0   0     1  1.045   -4.98     132     1  1.10  0.94;
    3     2  94.2    19   0   0     1   1.01  -12.72     132     1  1.10  0.94;
    4     1  47.8  -3.9   0   0     1  1.019  -10.33     132     1  1.10  0.94;
    5     1   7.6   1.6   0   0     1   1.02   -8.78     132     1  1.10  0.94;
    6     2  11.2   7.5   0   0     1   1.07  -14.22      33     1  1.10  0.94;
    7     1     0     0   0   0     1  1.062  -13.37       1     1  1.10  0.94;
    8     2     0     0   0   0     1   1.09  -13.36      11     1  1.10  0.94;
    9     1  29.5  16.6   0  19     1  1.056  -14.94      33     1  1.10  0.94;
   10     1     9   5.8   0   0     1  1.051   -15.1      33     1  1.10  0.94;
   11     1   3.5   1.8   0   0     1  1.057  -14.79      33     1  1.10  0.94;
   12     1   6.1   1.6   0   0     1  1.055  -15.07      33     1  1.10  0.94;
   13     1  13.5   5.8   0   0     1   1.05  -15.16      33     1  1.10  0.94;
   14     1  14.9     5   0   0     1  1.036  -16.04      33     1  1.10  0.94;
];

mpc.gen = [
% bus     Pg     Qg  Qmax  Qmin     Vg  mBase  status   Pmax  Pmin
    1  232.4  -16.9    10     0   1.06    100       1  332.4     0;
    2     40   42.4    50   -40  1.045    100       1    140     0;
    3      0   23.4    40     0   1.01    100       1    100     0;
    6      0   12.2    24    -6   1.07    100       1    100     0;
    8      0   17.4    24    -6   1.09    100       1    100     0;
];

mpc.branch = [
% from  to        r        x       b  rateA  rateB  rateC  ratio  angle  status  angmin  angmax
     1   2  0.01938  0.05917  0.0528    200      0      0      0      0       1    -360     360;
     1   5  0.05403  0.22304  0.0492    130      0      0      0      0       1    -360     360;
     2   3  0.04699  0.19797  0.0438    130      0      0      0      0       1    -360     360;
     2   4  0.05811  0.17632   0.034    100      0      0      0      0       1    -360     360;
     2   5  0.05695  0.17388  0.0346    100      0      0      0      0       1    -360     360;
     3   4  0.06701  0.17103  0.0128     90      0      0      0      0       1    -360     360;
     4   5  0.01335  0.04211       0    130      0      0      0      0       1    -360     360;
     4   7        0  0.20912       0     65      0      0  0.978      0       1    -360     360;
     4   9        0  0.55618       0     65      0      0  0.969      0       1    -360     360;
     5   6        0  0.25202       0     65      0      0  0.932      0       1    -360     360;
     6  11  0.09498   0.1989       0     32      0      0      0      0       1    -360     360;
     6  12  0.12291  0.25581       0     32      0      0      0      0       1    -360     360;
     6  13  0.06615  0.13027       0     32      0      0      0      0       1    -360     360;
     7   8        0  0.17615       0     65      0      0      0      0       1    -360     360;
     7   9        0  0.11001       0     65      0      0      0      0       1    -360     360;
     9  10  0.03181   0.0845       0     32      0      0      0      0       1    -360     360;
     9  14  0.12711  0.27038       0     32      0      0      0      0       1    -360     360;
    10  11  0.08205  0.19207       0     32      0      0      0      0       1    -360     360;
    12  13  0.22092  0.19988       0     32      0      0      0      0       1    -360     360;
    13  14  0.17093  0.34802       0     32      0      0      0      0       1    -360     360;
];

class T:
    opening = 4.0
    knots = 3.0
    rise = 0.03
    rise_noise = 2.0
    along = 0.06
    across = 0.035
    faked = 0.07
    toll = 0.5
    kappa = 3.0
    mob = 0.5
    rounds = 25
    ped = 0.5
    steps = 10
    gain = 0.05
    lean = 2.0
    dens = 0.0
    relocate = True
    lift = 0.0
    gens = 30
    stride = 300
    floor = 0.95
    gain2=0.1; ggain=0.05
    across=0.6; stiff=0.0; gentle=0.3; ps=0.7; pw=6.; p0=10.; pe=4; pmin=0.1; toll1=0.; z0=3.; ze=1; dens=25
    along=.174; across=.324; faked=.069; toll=.262; toll1=7.1; z0=2.8; stiff=.148; gentle=.35; p0=.073; pmin=.097; pw=11.; ps=.45; kappa=.8; mob=.45; knots=4.35; ped=.38

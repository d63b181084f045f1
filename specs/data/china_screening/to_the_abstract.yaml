# Seven illustrative inputs, calibrated to the costs and QALYs in the abstract of Xu et al. by
# `python -m benchmarks.papers calibrate_china`. Other values would fit as well, so these are not the authors' inputs.
oldest: 69.46
utility_loss: 1.35
relief: 1
p_infection: 0.01152
hospital_prices: 0.6776
price_test: 9.382
price_follow_up: 24.45

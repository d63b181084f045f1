functions {
  vector sir(real t, vector y, real beta, real gamma, real N) {
    real infection = beta * y[1] * y[2] / N;
    return [-infection, infection - gamma * y[2]]';
  }
}
data {
  int<lower=1> T;
  array[T] real day;
  array[T] int<lower=0> in_bed;
}
transformed data {
  real N = 763;
  vector[2] y0 = [N - 1, 1]';
}
parameters {
  real<lower=0> beta;
  real<lower=0> gamma;
  real<lower=0> phi_inv;
}
transformed parameters {
  array[T] real predicted = ode_rk45_tol(sir, y0, 0, day, 1e-6, 1e-6, 100000, beta, gamma, N)[:, 2];
}
model {
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  phi_inv ~ exponential(5);
  in_bed ~ neg_binomial_2(predicted, 1 / phi_inv);
}
generated quantities {
  array[T] int replicate = neg_binomial_2_rng(predicted, 1 / phi_inv);
  vector[T] log_lik;
  for (t in 1:T) {
    log_lik[t] = neg_binomial_2_lpmf(in_bed[t] | predicted[t], 1 / phi_inv);
  }
}

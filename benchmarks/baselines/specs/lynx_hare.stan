functions {
  vector predation(real t, vector y, real alpha, real beta, real gamma, real delta) {
    return [(alpha - beta * y[2]) * y[1], (delta * y[1] - gamma) * y[2]]';
  }
}
data {
  int<lower=2> T;
  array[T] real year;
  array[2] vector<lower=0>[T] pelts;
}
parameters {
  real<lower=0> alpha, beta, gamma, delta;
  real<lower=0> hares0, lynxes0;
  real<lower=0> sigma_hares, sigma_lynxes;
}
transformed parameters {
  array[2] vector[T] predicted;
  {
    array[T] vector[2] y;
    y[1] = [hares0, lynxes0]';
    y[2:] = ode_rk45_tol(predation, y[1], year[1], year[2:], 1e-6, 1e-6, 100000, alpha, beta, gamma, delta);
    for (k in 1:2) {
      predicted[k] = to_vector(y[:, k]);
    }
  }
}
model {
  alpha ~ normal(1, 0.5);
  gamma ~ normal(1, 0.5);
  beta ~ normal(0.05, 0.05);
  delta ~ normal(0.05, 0.05);
  hares0 ~ lognormal(log(10), 1);
  lynxes0 ~ lognormal(log(10), 1);
  sigma_hares ~ lognormal(-1, 1);
  sigma_lynxes ~ lognormal(-1, 1);
  pelts[1] ~ lognormal(log(predicted[1]), sigma_hares);
  pelts[2] ~ lognormal(log(predicted[2]), sigma_lynxes);
}
generated quantities {
  array[2, T] real replicate, log_lik;
  for (k in 1:2) {
    real sigma = k == 1 ? sigma_hares : sigma_lynxes;
    replicate[k] = lognormal_rng(log(predicted[k]), sigma);
    for (t in 1:T) {
      log_lik[k, t] = lognormal_lpdf(pelts[k, t] | log(predicted[k, t]), sigma);
    }
  }
}

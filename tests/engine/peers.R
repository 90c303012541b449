# Prints the figures in test_peers.py. It needs R with mgcv and TMB; the tests do not.
i <- 0:199
x <- (i * 0.618034) %% 1
noise <- qnorm((i * 0.414214 + 0.3) %% 1)
y <- sin(6 * x) + 0.3 * noise
counts <- floor(exp(1 + sin(i %/% 10) + 0.5 * noise))

knots <- min(x) + diff(range(x)) * (0:13 - 3) / 7
smooth <- mgcv::gam(y ~ s(x, bs = "ps", k = 10), knots = list(x = knots), method = "REML")
print(predict(smooth, data.frame(x = c(0.1, 0.5, 0.9)), se.fit = TRUE))
amounts <- counts * exp(0.2 * noise)
print(mgcv::ldTweedie(amounts, mu = 3, p = 1.4, phi = 2)[, 1] |> sum(), digits = 10)

setwd(tempdir())
writeLines('
#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator() () {
  DATA_VECTOR(y); DATA_IVECTOR(time);
  PARAMETER(intercept); PARAMETER_VECTOR(u); PARAMETER_VECTOR(theta);
  Type total = density::SCALE(density::AR1(tanh(theta(1))), exp(theta(0)))(u);
  for (int i = 0; i < y.size(); i++) {
    Type mean = exp(intercept + u(time(i)));
    total -= dnbinom2(y(i), mean, mean + mean * mean / exp(theta(2)), true);
  }
  return total;
}', "series.cpp")
TMB::compile("series.cpp", "-O1")
dyn.load(TMB::dynlib("series"))
start <- list(intercept = 0, u = rep(0, 20), theta = c(-0.3, 0.5, 1.5))
laplace <- TMB::MakeADFun(list(y = counts, time = i %/% 10), start, random = c("intercept", "u"), silent = TRUE)
print(-c(laplace$fn(), laplace$gr()), digits = 10)

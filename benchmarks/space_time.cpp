// The model of engine.space_time for TMB: Poisson counts on a lasting field plus one that is AR(1) in time.
#include <TMB.hpp>

// Of a Matérn field with smoothness 1 and variance 1.
template <class Type>
Eigen::SparseMatrix<Type> precision(const Eigen::SparseMatrix<Type> &mass, const Eigen::SparseMatrix<Type> &stiffness,
                                    const Eigen::SparseMatrix<Type> &squared, Type log_range) {
  Type kappa2 = Type(8) * exp(Type(-2) * log_range);
  return (kappa2 * kappa2 * mass + Type(2) * kappa2 * stiffness + squared) / (Type(4 * M_PI) * kappa2);
}

template <class Type>
Type objective_function<Type>::operator()() {
  using namespace density;
  DATA_VECTOR(counts);  // of the first rows; the others are predicted
  DATA_SPARSE_MATRIX(projector);
  DATA_SPARSE_MATRIX(yearly_projector);
  DATA_SPARSE_MATRIX(mass);
  DATA_SPARSE_MATRIX(stiffness);
  DATA_SPARSE_MATRIX(squared);
  PARAMETER(intercept);
  PARAMETER_VECTOR(log_range);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER(atanh_correlation);
  PARAMETER_VECTOR(lasting);
  PARAMETER_ARRAY(yearly);  // nodes by years

  Type loss = SCALE(GMRF(precision(mass, stiffness, squared, log_range(0))), exp(log_sigma(0)))(lasting);
  GMRF_t<Type> in_space = GMRF(precision(mass, stiffness, squared, log_range(1)));
  loss += SCALE(SEPARABLE(AR1(tanh(atanh_correlation)), in_space), exp(log_sigma(1)))(yearly);

  vector<Type> in_a_row = yearly.vec();
  vector<Type> eta = projector * lasting + yearly_projector * in_a_row;
  eta += intercept;
  for (int row = 0; row < counts.size(); row++) {
    loss -= dpois(counts(row), exp(eta(row)), true);
  }
  vector<Type> predicted = eta.tail(eta.size() - counts.size());
  ADREPORT(predicted);
  return loss;
}

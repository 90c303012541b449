# Fits space_time.cpp to the files in the working directory, and writes its seconds and predictions there.
library(Matrix)
library(TMB)

compile("space_time.cpp", flags = "-O2", framework = "TMBad")
dyn.load(dynlib("space_time"))

names <- c("projector", "yearly_projector", "mass", "stiffness", "squared")
data <- sapply(names, function(name) as(readMM(paste0(name, ".mtx")), "generalMatrix"), simplify = FALSE)
data$counts <- scan("counts.txt")
nodes <- ncol(data$projector)
start <- list(
  intercept = log(mean(data$counts)),
  log_range = log(c(0.3, 0.3)),
  log_sigma = log(c(0.5, 0.5)),
  atanh_correlation = 0,
  lasting = numeric(nodes),
  yearly = matrix(0, nodes, ncol(data$yearly_projector) / nodes)
)

seconds <- system.time({
  model <- MakeADFun(data, start, random = c("lasting", "yearly"), DLL = "space_time", silent = TRUE)
  fit <- nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model, getReportCovariance = FALSE)
})
stopifnot(fit$convergence == 0)
cat(seconds[["elapsed"]], seconds[["user.self"]] + seconds[["sys.self"]], file = "seconds.txt")
write.table(cbind(report$value, report$sd), "predicted.txt", row.names = FALSE, col.names = FALSE)

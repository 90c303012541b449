# rtop on a region's folds in 2006-2015. It prints the mean of the gauges' RMSEs last.
suppressMessages({library(rtop); library(sf)})
folder <- commandArgs(trailingOnly = TRUE)[1]
table <- function(name) read.csv(file.path(folder, name), colClasses = c(id = "character"))
shapes <- merge(st_read(file.path(folder, "catchments.gpkg"), quiet = TRUE)["id"], table("folds.csv"))
records <- table("runoff.csv")
settings <- list(gDist = TRUE, debug.level = -1)
squares <- sapply(2006:2015, function(year) {
  own <- records[records$year == year, ]
  shapes$obs <- own$runoff_mm[match(shapes$id, own$id)]
  shapes$unc <- (0.025 * shapes$obs)^2
  model <- rtopFitVariogram(createRtopObject(shapes, shapes, obs ~ 1, params = settings), iprint = -1)$variogramModel
  # The semivariances are regularised once a year, and shared by the folds.
  between <- varMat(shapes, variogramModel = model, params = settings)
  between <- if (is.list(between)) between$varMatObs else between
  found <- numeric(nrow(shapes))
  for (hidden in split(seq_len(nrow(shapes)), shapes$fold)) {
    kriged <- rtopKrige(shapes[-hidden, ], shapes[hidden, ], varMatObs = between[-hidden, -hidden],
                        varMatPredObs = between[-hidden, hidden, drop = FALSE], formulaString = obs ~ 1, params = settings)
    found[hidden] <- kriged$predictions$var1.pred
  }
  (found - shapes$obs)^2
})
cat("\n", mean(sqrt(rowMeans(squares))), "\n")

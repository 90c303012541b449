# rtop on a region's folds in 2006-2015. It prints the mean of the gauges' RMSEs last.
#
# All that depends on the polygons alone is computed once for all years: their discretisation,
# and the Ghosh distances of the catchments and of the variogram's bins.
suppressMessages({library(rtop); library(sf)})
set.seed(0)
folder <- commandArgs(trailingOnly = TRUE)[1]
read_table <- function(name) read.csv(file.path(folder, name), colClasses = c(id = "character"))
shapes <- merge(st_read(file.path(folder, "catchments.gpkg"), quiet = TRUE)["id"], read_table("folds.csv"))
records <- read_table("runoff.csv")
folds <- split(seq_len(nrow(shapes)), shapes$fold)
years <- 2006:2015

settings <- list(gDist = TRUE, cv = TRUE, debug.level = -1)
kriging <- modifyList(settings, list(cv = FALSE))
of_polygons <- list()

squared_errors <- matrix(0, nrow(shapes), length(years))
for (k in seq_along(years)) {
  of_year <- records[records$year == years[k], ]
  runoff <- of_year$runoff_mm[match(shapes$id, of_year$id)]
  shapes$obs <- runoff
  shapes$unc <- (0.025 * runoff)^2

  region <- createRtopObject(shapes, formulaString = obs ~ 1, params = settings)
  region[names(of_polygons)] <- of_polygons
  region <- varMat(rtopFitVariogram(region, iprint = -1))
  of_polygons <- region[c("dObs", "gDistObs", "gDistBin")]

  gauges <- region$observations
  semivariances <- region$varMatObs
  for (hidden in folds) {
    kriged <- rtopKrige(
      gauges[-hidden, ], gauges[hidden, ],
      varMatObs = semivariances[-hidden, -hidden],
      varMatPredObs = semivariances[-hidden, hidden, drop = FALSE],
      formulaString = obs ~ 1, params = kriging
    )
    squared_errors[hidden, k] <- (kriged$predictions$var1.pred - runoff[hidden])^2
  }
}
cat("\n", mean(sqrt(rowMeans(squared_errors))), "\n")

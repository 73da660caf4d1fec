# Fit each call in FOLDER/calls.tsv on FOLDER/<id>.csv, and write FOLDER/fits.csv. A call that fails has no rows there.
suppressMessages(library(plm))
folder <- commandArgs(TRUE)[1]
calls <- read.delim(file.path(folder, "calls.tsv"), quote = "")

fit <- function(id, call, covariance) {
  df <- pdata.frame(read.csv(file.path(folder, paste0(id, ".csv")), na.strings = ""), c("firm", "year"))
  m <- eval(parse(text = call))
  if (inherits(m, "pvcm") && is.data.frame(m$coefficients)) {
    each <- m$coefficients
    return(data.frame(id, name = names(each), coef = colMeans(each), se = sapply(each, sd) / sqrt(nrow(each))))
  }
  b <- coef(m)
  data.frame(id, name = names(b), coef = as.numeric(b), se = sqrt(diag(eval(parse(text = covariance)))))
}

attempt <- function(id, ...) tryCatch(suppressWarnings(fit(id, ...)), error = function(e) message(id, ": ", e$message))
fits <- do.call(rbind, Map(attempt, calls$id, calls$call, calls$covariance))
write.csv(fits, file.path(folder, "fits.csv"), row.names = FALSE)

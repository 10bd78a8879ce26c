# Writes tests/reference/mgcv.json: simulated rows, and mgcv's REML fits to them. Needs R with mgcv and jsonlite.
# Run from the top folder: Rscript tools/make_mgcv_reference.R
suppressMessages(library(mgcv))
set.seed(1)
n <- 600
rows <- data.frame(
  x = round(runif(n), 3), z = round(runif(n), 3), month = sample(12, n, TRUE), exposure = round(runif(n, 0.5, 2), 2),
  group = factor(sample(c("a", "b"), n, TRUE)), region = factor(sprintf("r%02d", sample(25, n, TRUE)))
)
effects <- rnorm(25, 0, 0.4)
rows <- within(rows, {
  count <- rpois(n, exposure * exp(0.5 + sin(6 * x)))
  grouped <- rpois(n, exp(1 + ifelse(group == "a", sin(6 * x), 3 * (x - 0.5)^2)))
  seasonal <- rpois(n, exp(1 + 0.5 * cos(month * pi / 6) + effects[region]))
  surface <- rpois(n, exp(1 + sin(4 * x) * cos(4 * z)))
  flag <- rbinom(n, 1, plogis(2 * sin(6 * x) + z))
  level <- round(rnorm(n, sin(6 * x), exp(0.6 * cos(5 * z) - 0.5)), 4)
  amount <- signif(rgamma(n, 2, scale = exp(sin(6 * x))), 5)
  spread <- rnbinom(n, mu = exp(1 + sin(6 * x)), size = 3)
})
new <- rows[1:20, 1:6]
new$x[1:2] <- c(-0.2, 1.3)

fits <- list(
  offset = gam(count ~ s(x, bs = "cr", k = 20) + offset(log(exposure)), poisson, rows, method = "REML"),
  by = gam(grouped ~ group + s(x, bs = "cr", by = group), poisson, rows, method = "REML"),
  slope = gam(surface ~ s(x, bs = "cr", by = z), poisson, rows, method = "REML"),
  cyclic_and_random = gam(
    seasonal ~ s(month, bs = "cc", k = 7) + s(region, bs = "re"), poisson, rows,
    method = "REML", knots = list(month = seq(1, 13, 2))
  ),
  tensor = gam(surface ~ te(x, z), poisson, rows, method = "REML"),
  logistic = gam(flag ~ z + s(x, bs = "cr"), binomial, rows, method = "REML"),
  mean_and_spread = gam(list(level ~ s(x, bs = "cr"), ~ s(z, bs = "cr")), gaulss(b = 0), rows, method = "REML"),
  gamma = gam(amount ~ s(x, bs = "cr"), Gamma("log"), rows, method = "REML"),
  negative_binomial = gam(spread ~ s(x, bs = "cr"), nb(), rows, method = "REML")
)
describe <- function(fit) {
  link <- predict(fit, new, se.fit = TRUE)
  tests <- summary(fit)$s.table
  list(
    link = unname(t(link$fit)), se = unname(t(link$se.fit)), loglik = as.numeric(logLik(fit)),
    edf = I(unname(tests[, "edf"])), sp = I(unname(fit$sp))
  )
}
jsonlite::write_json(
  list(mgcv = as.character(packageVersion("mgcv")), rows = rows, new = new, fits = lapply(fits, describe)),
  "tests/reference/mgcv.json",
  dataframe = "columns", digits = 8, auto_unbox = TRUE
)

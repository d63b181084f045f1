# The population run in R: whole-vector operations, deSolve's ode45, tolerances of 1e-6, restarted at each jump.
# Reads its inputs from the folder that it is given, and writes the CPU seconds and the last state there.
library(deSolve)

folder <- commandArgs(TRUE)[1]
input <- function(name) readBin(file.path(folder, name), "double", 1e7)

# A state has a row for each age of each sex, women first, and a column for each compartment.
S <- 1; IE <- 2; DE <- 3; R <- 9; NEGATIVE <- 4:8
women <- 1:200; newborn <- c(1, 201); infants <- c(1, 2, 201, 202)
years <- input("years"); jumps <- input("jumps"); vaccination <- input("vaccination")
net_loss <- matrix(input("net_loss"), 400); fertility <- matrix(input("fertility"), 200)
rate <- matrix(input("rate"), 400); source <- input("source"); change <- t(matrix(input("change"), 9))
chronic <- rep(input("chronic"), 2); band <- rep(input("band"), 2); waifw <- matrix(input("waifw"), 4)
in_band <- diag(4)[band, ]; sex_at_birth <- input("sex_at_birth"); people_1950 <- input("people_1950")
p <- as.list(setNames(input("numbers"), c("alpha", "p0", "mtct_e", "mtct_n")))

field <- function(t, y, vaccination) {
  dim(y) <- c(400, 9)
  i <- findInterval(t, years, all.inside = TRUE)
  late <- (t - years[i]) / (years[i + 1] - years[i])
  between <- function(table) (1 - late) * table[, i] + late * table[, i + 1]
  positive <- y[, IE] + y[, DE]; negative <- rowSums(y[, NEGATIVE])
  everyone <- y[, S] + positive + negative + y[, R]
  infectious <- crossprod(in_band, p$alpha * positive + negative) / crossprod(in_band, everyone)
  caught <- (waifw %*% infectious)[band] * y[, S]

  younger <- y[c(1, 1:399), ]
  younger[newborn, ] <- 0
  dy <- 2 * younger - (2 + between(net_loss)) * y + (rate * y[, source]) %*% change
  dy[, S] <- dy[, S] - caught
  dy[, IE] <- dy[, IE] + caught * chronic
  dy[, R] <- dy[, R] + caught * (1 - chronic)
  dy[infants, c(S, R)] <- dy[infants, c(S, R)] + outer(vaccination * y[infants, S], c(-1, 1))
  births <- between(fertility)
  infected <- p$p0 * sum(births * (p$mtct_e * positive[women] + p$mtct_n * negative[women]))
  dy[newborn, IE] <- dy[newborn, IE] + sex_at_birth * infected
  dy[newborn, S] <- dy[newborn, S] + sex_at_birth * (sum(births * everyone[women]) - infected)
  list(dy)
}

y <- input("initial")
spent <- system.time(for (k in seq_len(length(jumps) - 1)) {
  if (jumps[k] == 1950) y <- y * people_1950 / rowSums(matrix(y, 400))
  solution <- ode(y, jumps[k + 0:1], field, vaccination[k], "ode45", rtol = 1e-6, atol = 1e-6, ynames = FALSE)
  y <- as.vector(solution[2, -1])
})
writeBin(c(spent[["user.self"]] + spent[["sys.self"]], y), file.path(folder, "result"))

# Writes the CSV files of this folder from R's packages. Run it here: Rscript export.R
kindergarten <- subset(mlmRev::star, gr == "K", c(sch, tch, cltype, sx, ses, read, math))
sets <- list(
  orthodont = nlme::Orthodont, sleepstudy = lme4::sleepstudy, indometh = datasets::Indometh,
  soybean = nlme::Soybean, theoph = datasets::Theoph, epil = MASS::epil,
  egsingle = mlmRev::egsingle, penicillin = lme4::Penicillin, pbcseq = survival::pbcseq,
  star = kindergarten
)
for (name in names(sets)) {
  write.csv(as.data.frame(sets[[name]]), paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
}

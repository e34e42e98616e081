# Rscript jobs.R SCRIPT FOLDER: call the script's function `answer` on each job in the folder.
# Only that call is timed.
arguments <- commandArgs(trailingOnly = TRUE)
source(arguments[1])
folder <- arguments[2]
jobs <- jsonlite::read_json(file.path(folder, "jobs.json"))

answers <- lapply(seq_along(jobs), function(k) {
  job <- jobs[[k]]
  for (name in names(job$shapes)) {
    shape <- unlist(job$shapes[[name]])
    job[[name]] <- readBin(file.path(folder, paste0(k, ".", name)), "double", prod(shape))
    if (length(shape) > 1) dim(job[[name]]) <- shape
  }
  seconds <- system.time(value <- answer(job), gcFirst = FALSE)
  memory <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  list(
    value = value,
    seconds = seconds[["user.self"]] + seconds[["sys.self"]],
    peak_gb = as.numeric(gsub("\\D", "", memory)) * 1024 / 1e9
  )
})
jsonlite::write_json(answers, file.path(folder, "answers.json"), auto_unbox = TRUE, digits = NA)

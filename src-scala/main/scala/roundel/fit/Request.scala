package roundel.fit

import roundel.InvalidInputException
import roundel.store.PartFolder

/** The params of a fit that are not in its spec, or that scheduling needs as well. */
private[roundel] final case class Request(
    numWorkers: Option[Int],
    minWorkers: Option[Int],
    device: String,
    // The file of an earlier model, or of the network's own weights.
    origin: Option[Array[Byte]],
    usesServer: Boolean = false,
    // Where the earlier model's weights are, if its file is only a manifest.
    originFolder: Option[PartFolder] = None) {

  for (most <- numWorkers; least <- minWorkers if least > most) {
    throw new InvalidInputException(
      s"minWorkers is $least, more than numWorkers, which is $most. Lower it, or unset it.")
  }
}

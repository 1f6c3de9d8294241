package org.apache.spark.sql.roundel

import org.apache.spark.util.KnownSizeEstimation

/**
 * For what refers to rows on the executors. Spark Connect limits the size of a model, and would
 * otherwise count all that the session holds.
 */
trait HeldElsewhere extends KnownSizeEstimation {
  override def estimatedSize: Long = 0
}

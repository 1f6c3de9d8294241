package roundel.ml

import java.util.{Collections, LinkedHashMap, Map => JMap}

import scala.collection.immutable.ListMap

import com.fasterxml.jackson.databind.JsonNode

import roundel.util.Json

/**
 * One epoch of a model's history.
 *
 * @param epoch counts from 1
 * @param rows the rows trained on, across all workers
 * @param metrics "loss" and each metric, with their "val_" twins if there were validation rows; NaN
 *                for one that is undefined for the epoch's rows
 */
final case class EpochRecord(
    epoch: Int,
    rows: Long,
    seconds: Double,
    metrics: ListMap[String, Double]) {

  def loss: Double = metric("loss")

  def metric(name: String): Double = metrics.getOrElse(
    name,
    throw new NoSuchElementException(
      s"The history has no '$name', only ${metrics.keys.mkString(", ")}."))

  /** `metrics` for Java. */
  def getMetrics: JMap[String, java.lang.Double] = {
    val map = new LinkedHashMap[String, java.lang.Double]
    metrics.foreach { case (name, value) => map.put(name, value) }
    Collections.unmodifiableMap(map)
  }
}

object EpochRecord {
  private val Counts = Set("epoch", "rows", "seconds")

  private[roundel] def parse(json: JsonNode): EpochRecord = {
    val metrics = Json.fields(json).collect {
      case (name, value) if !Counts(name) => name -> Json.number(value)
    }
    EpochRecord(
      json.get("epoch").asInt,
      json.get("rows").asLong,
      json.get("seconds").asDouble,
      ListMap(metrics: _*))
  }
}

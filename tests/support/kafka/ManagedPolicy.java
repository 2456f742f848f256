import java.util.Map;
import org.apache.kafka.common.errors.InvalidConfigurationException;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses topics' settings as managed services do, in fabrics with these names alone. */
public class ManagedPolicy implements CreateTopicPolicy {
  @Override
  public void validate(RequestMetadata request) {
    String topic = request.topic();
    Map<String, String> settings = request.configs();
    if (topic.startsWith("dropvote-bounded.")
        && Long.parseLong(settings.getOrDefault("segment.ms", "14400000")) < 14400000) {
      throw new PolicyViolationException("segment.ms is under the least that is allowed.");
    }
    if (topic.startsWith("dropvote-fixed.")
        && settings.keySet().stream().anyMatch(key -> !key.equals("cleanup.policy"))) {
      throw new InvalidConfigurationException("The request has a setting that is fixed.");
    }
    if (topic.startsWith("dropvote-uncompacted.") && settings.containsKey("cleanup.policy")) {
      throw new PolicyViolationException("This plan has no compaction.");
    }
  }

  @Override
  public void configure(Map<String, ?> configs) {}

  @Override
  public void close() {}
}
